"""How a device is reached."""

from typing import Literal

from controller.inputs.schema import Model


class Connection(Model):
    profile: str
    url: str
    security: Literal["none", "sign-and-encrypt"] = "sign-and-encrypt"
