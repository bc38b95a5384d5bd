"""The `[web]` table."""

from controller.inputs.schema import Model


class Web(Model):
    listen: str = "127.0.0.1:8080"
