"""What the coming hours will bring: prices, generation and load."""
