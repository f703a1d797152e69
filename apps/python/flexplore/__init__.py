"""Learns a machine's dynamics from few samples, with a torch.nn.Module as the model."""

from flexplore import _native
from flexplore._c_export import export_c
from flexplore._controller import Controller, Plan
from flexplore._design import Design, design
from flexplore._explorer import Assessment, Explorer, Prediction, Status
from flexplore._fit import FitResult, fit
from flexplore._linear import FrequencyResponse, LinearSystem, linearize
from flexplore._messages import BadInput, Failure, ServerError
from flexplore._model_files import export, load, load_weights
from flexplore._network import Network
from flexplore._results import Estimate, Finding, Roles, Rows
from flexplore._robot import Robot

__version__: str = _native.version

__all__ = [
    "Assessment",
    "BadInput",
    "Controller",
    "Design",
    "Estimate",
    "Explorer",
    "Failure",
    "Finding",
    "FitResult",
    "FrequencyResponse",
    "LinearSystem",
    "Network",
    "Plan",
    "Prediction",
    "Robot",
    "Roles",
    "Rows",
    "ServerError",
    "Status",
    "design",
    "export",
    "export_c",
    "fit",
    "linearize",
    "load",
    "load_weights",
]
