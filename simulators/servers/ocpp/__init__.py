"""Simulated OCPP stations, in versions 1.6J, 2.0.1 and 2.1, on the plant's physics.

They follow the specifications, and share no protocol code with the controller's central system. So a
mistake in one of the two shows as a failure.
"""
