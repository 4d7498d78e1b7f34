"""The laser reflectors on the Moon, and the names that files give them."""

import re
from dataclasses import replace

import numpy as np

from fitting.formats.records import Track
from fitting.formats.table import Table

#: Metres on DE440's principal axes (Park et al. 2021, table 1), in the order of the MINI format's codes.
KNOWN = {
    "apollo11": (1591967.0, 690698.6, 21004.5),
    "lunokhod1": (1114291.5, -781299.3, 1076059.0),
    "apollo14": (1652689.4, -520998.4, -109729.9),
    "apollo15": (1554678.1, 98094.5, 765005.9),
    "lunokhod2": (1339363.6, 801871.0, 756359.3),
}
#: In m from the Moon's centre.
SURFACE = (1.72e6, 1.76e6)
_LANDERS = {"luna17": "lunokhod1", "luna21": "lunokhod2"}  # after which the ILRS names the rovers


def reflector_name(name: str) -> str:
    """One spelling for "Apollo 15" and "apollo15"."""
    key = re.sub(r"[\W_]", "", name.casefold())
    return _LANDERS.get(key, key)


def is_on_the_moon(name: str, target_type: list[str]) -> bool:
    """Of a CRD target. `target_type` is the rest of H3: [2] in version 1, and [class, 3] in version 2."""
    return reflector_name(name) in KNOWN or target_type == ["2"] or target_type[1:2] == ["3"]


def of_the_moon(track: Track) -> Track:
    """A track of a reflector as one of the Moon, whose orbit all the reflectors share."""
    return replace(track, object="Moon", reflector=reflector_name(track.object))


def add_reflectors(table: Table, positions: np.ndarray) -> None:
    """From a table like one of stations, whose `positions` lie on the Moon."""
    source, names = table.source, [reflector_name(name) for name in table.names("station")]
    if unused := sorted(table.headings.keys() - {"station", *"xyz", "length_unit"}):
        source.warn(f"only the names and positions of reflectors are used, not {', '.join(unused)}.")
    for row, (name, line) in enumerate(zip(names, table.lines, strict=True)):
        if not name or name in names[:row]:
            raise source.error("each reflector needs a name of its own.", line)
    source.contents.format, source.contents.facts["reflectors"] = "reflector-csv", ", ".join(names)
    source.contents.reflectors += zip(names, positions, strict=True)
