"""Groups of columns with one distribution inside each component. `bm.Mixture` multiplies any of them together."""

from bayesmix.blocks.categorical import Categorical
from bayesmix.blocks.counts import Counts
from bayesmix.blocks.custom import Custom
from bayesmix.blocks.factor import Factor
from bayesmix.blocks.location import Location
from bayesmix.blocks.normal import Normal, StudentT
from bayesmix.blocks.regression import Regression
from bayesmix.blocks.time_course import TimeCourse

__all__ = ["Categorical", "Counts", "Custom", "Factor", "Location", "Normal", "Regression", "StudentT", "TimeCourse"]
