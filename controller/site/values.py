"""The kinds of number that the site file's tables share, each with its allowed range."""

from typing import Annotated

from pydantic import Field

Positive = Annotated[float, Field(gt=0, le=1e6, strict=True)]
NotNegative = Annotated[float, Field(ge=0, le=1e6, strict=True)]
Percent = Annotated[float, Field(ge=0, le=100, strict=True)]
Efficiency = Annotated[float, Field(ge=0.5, le=1, strict=True)]
