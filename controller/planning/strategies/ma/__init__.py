"""The strategy `ma`, after Ma, Dai, Jiang, Kotter and Aslam."""
