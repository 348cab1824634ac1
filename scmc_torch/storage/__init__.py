"""The model file. `docs/model-file.md` describes its format."""

from scmc_torch.storage.container import (
    FORMAT_VERSION,
    PathOrFile,
    check_writable,
    file_label,
    is_model_file,
    write_atomically,
)
from scmc_torch.storage.layers import read_layer, write_layer
from scmc_torch.storage.modules import ANSWERS_ONLY
from scmc_torch.storage.tables import PredictionTable

__all__ = [
    "ANSWERS_ONLY",
    "FORMAT_VERSION",
    "PathOrFile",
    "PredictionTable",
    "check_writable",
    "file_label",
    "is_model_file",
    "read_layer",
    "write_atomically",
    "write_layer",
]
