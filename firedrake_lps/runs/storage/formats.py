"""All that differs between the versions of the checkpoint format. Nothing here needs Firedrake."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

from firedrake_lps.timestepping.clock import Clock

_OWN_GROUPS = ("earlier", "averages", "coefficients", "state", "conditions", "mesh")  # beside the fields


@dataclass(frozen=True)
class Format:
    """How a version stores its arrays.

    Attributes
    ----------
    escapes_names
        Whether a user's name is made into one part of an HDF5 path.
    samples_mapped_elements
        Whether an element with a mapping is stored by its values at points, rather than by its unknowns.
    is_complete
        Whether it holds every Function that a model reads.
    """

    escapes_names: bool = True
    samples_mapped_elements: bool = True
    is_complete: bool = True

    def name_in_file(self, name: str) -> str:
        """Return a user's name as the file has it."""
        if not self.escapes_names:
            return name
        awkward = rf"[%/\x00\ud800-\udfff]|^(?=(\.+|{'|'.join(_OWN_GROUPS)})\Z)."
        return re.sub(awkward, lambda match: f"%{ord(match[0]):02X}", str(name)) or "%"


FORMATS = {1: Format(escapes_names=False, samples_mapped_elements=False, is_complete=False), 2: Format()}
FORMAT_VERSION = max(FORMATS)
PRESENT_FORMAT = FORMATS[FORMAT_VERSION]


def upgraded(metadata: dict[str, Any], version: int) -> dict[str, Any]:
    """Return metadata with their `Format`, and with every key that earlier releases have left out."""
    defaults: dict[str, Any] = {"revision": 1, "reals": {}, "replaced_conditions": {}, "mesh_has_moved": False}
    defaults |= {"kept": {}, "not_kept": [], "output_factors": {}}
    if "settings" in metadata and "stepper" not in metadata:  # all its steps were equal
        dt = metadata["settings"]["dt"]
        clock = Clock.after_equal_steps(metadata["start_time"], dt, metadata["step"])
        defaults["stepper"] = {"clock": dataclasses.asdict(clock), "steps": [dt] * metadata["earlier_states"]}
    return defaults | metadata | {"format": FORMATS[version]}
