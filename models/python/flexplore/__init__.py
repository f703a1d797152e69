"""Explores a plant from Python with a torch.nn.Module, through `flexplore serve`."""

from flexplore._c_export import export_c
from flexplore._explorer import Assessment, Estimate, Explorer, Prediction, Status
from flexplore._model_files import export, load, load_weights
from flexplore._server import BadInput, ServerError

__all__ = [
    "Assessment",
    "BadInput",
    "Estimate",
    "Explorer",
    "Prediction",
    "ServerError",
    "Status",
    "export",
    "export_c",
    "load",
    "load_weights",
]
