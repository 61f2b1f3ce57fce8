"""The methods by name."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from dask_outliers.errors import nearest
from dask_outliers.methods.bacon import BaconEEM
from dask_outliers.methods.base import Method
from dask_outliers.methods.cellwise import Cellwise
from dask_outliers.methods.contaminated import ContaminatedNormal
from dask_outliers.methods.epidemic import Epidemic
from dask_outliers.methods.er import ER
from dask_outliers.methods.forward_search import ForwardSearch
from dask_outliers.methods.gimcd import GIMCD
from dask_outliers.methods.hidiroglou_berthelot import HidiroglouBerthelot
from dask_outliers.methods.mcd import MCD
from dask_outliers.methods.mixture import Mixture
from dask_outliers.methods.mm import MM
from dask_outliers.methods.normal import Normal
from dask_outliers.methods.scale_ratio import ScaleRatio
from dask_outliers.methods.student_t import StudentT
from dask_outliers.methods.trc import TRC
from dask_outliers.methods.waid import WAID

_CLASSES: list[type[Method]] = [
    Normal,
    ContaminatedNormal,
    BaconEEM,
    ER,
    StudentT,
    TRC,
    MCD,
    GIMCD,
    Epidemic,
    MM,
    ScaleRatio,
    ForwardSearch,
    WAID,
    HidiroglouBerthelot,
    Cellwise,
    Mixture,
]
METHODS = {method.name: method for method in _CLASSES}
AUTO = Mixture.name


def resolve(method: str | Method, settings: Mapping[str, Any]) -> Method:
    """A method's settings object, from its name or an earlier one, with `settings` applied."""
    if isinstance(method, Method):
        chosen = method
    elif not isinstance(method, str):
        raise TypeError(
            f"method must be a name or a settings object, not {method!r}. "
            "Columns are given as columns=."
        )
    elif method in METHODS or method == "auto":
        chosen = METHODS[AUTO if method == "auto" else method]()
    else:
        raise ValueError(f"there is no method {method!r}. {nearest(method, ['auto', *METHODS])}")
    valid = [field.name for field in dataclasses.fields(chosen)]
    for name in settings:
        if name not in valid:
            owners = [other for other, cls in METHODS.items() if hasattr(cls, name)]
            hint = f" It is a setting of {', '.join(owners)}." if owners else ""
            raise TypeError(
                f"{name!r} is neither an argument of fit nor a setting of {chosen.name}, whose "
                f"settings are {', '.join(valid)}.{hint}"
            )
    return dataclasses.replace(chosen, **settings)
