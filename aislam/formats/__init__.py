"""What aislam stores: an explicit schema for each kind of file, and migrations from every earlier version."""

from .maps import encode_map, read_map, start_from, write_map
from .settings import stored_settings
from .states import decode_state, encode_state, stored_angles
from .tracks import decode_track, encode_track

__all__ = [
    "decode_state",
    "decode_track",
    "encode_map",
    "encode_state",
    "encode_track",
    "read_map",
    "start_from",
    "stored_angles",
    "stored_settings",
    "write_map",
]
