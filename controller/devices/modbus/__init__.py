"""Modbus TCP, with and without SunSpec."""
