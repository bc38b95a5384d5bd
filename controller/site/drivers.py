"""The site file's assumptions about cars and drivers."""

from typing import Annotated

from pydantic import Field

from controller.inputs.schema import Model
from controller.site.values import Efficiency, NotNegative, Percent, Positive


class Drivers(Model):
    """The `[drivers]` table: what scheduling assumes where a car or its driver gives no value."""

    energy_kwh: Positive = 20
    stay_hours: Annotated[float, Field(gt=0, le=72)] = 8
    target_soc_percent: Percent = 80
    min_soc_percent: Percent = 30
    efficiency: Efficiency = 0.93
    wear_per_kwh: NotNegative = 0.02
    firmness: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.5
    """A driver is promised what was enough for this share of those like them: at 1, all that they ask."""
