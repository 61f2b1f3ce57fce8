"""Multivariate outlier detection, edit suggestion and imputation for incomplete, weighted data.

Importing the package adds the accessor `.outliers` to dask and pandas frames and xarray datasets.
`Outliers` describes its verbs. `Outliers(df).fit()` is `df.outliers.fit()` in a form that editors
and type checkers can follow.
"""

from dask_outliers import datasets
from dask_outliers.accessors import Outliers
from dask_outliers.errors import DataError, DataWarning
from dask_outliers.io.reader import read
from dask_outliers.io.writer import write
from dask_outliers.methods.bacon import BaconEEM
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
from dask_outliers.model.model import Model, load
from dask_outliers.rules.collection import Rules
from dask_outliers.verbs.pooling import pool

__version__ = "0.1.0"
__all__ = [
    "ER",
    "GIMCD",
    "MCD",
    "MM",
    "TRC",
    "WAID",
    "BaconEEM",
    "Cellwise",
    "ContaminatedNormal",
    "DataError",
    "DataWarning",
    "Epidemic",
    "ForwardSearch",
    "HidiroglouBerthelot",
    "Mixture",
    "Model",
    "Normal",
    "Outliers",
    "Rules",
    "ScaleRatio",
    "StudentT",
    "datasets",
    "load",
    "pool",
    "read",
    "write",
]
