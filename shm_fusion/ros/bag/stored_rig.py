"""The rig that is stored with a recording, and the topics that it names."""

import os
from collections.abc import Callable
from pathlib import Path

from shm_fusion.core import topics
from shm_fusion.core.settings import Rig
from shm_fusion.io.kept_zero import with_kept_zero
from shm_fusion.io.rig.file import dump_rig, map_paths, paths_in
from shm_fusion.ros import graph


def input_topics(rig: Rig) -> list[str]:
    """What an offline job needs."""
    names = [graph.feed(rig, key).topic for key in graph.sensors(rig)]
    if graph.has_vision(rig):
        frames = graph.feed(rig, "camera").topic
        if not rig.recording.images:
            names.remove(frames)
        names += filter(None, [topics.camera_info_beside(frames), _camera_result(rig)])
    return names


def settings_files(given: Rig, full_name: Callable[[str], str]) -> dict[str, bytes]:
    """By name: the rig with each source in the bag, and copies of the files that it needs."""

    def source(feed: graph.Feed) -> str:
        return f".:{full_name(feed.topic)}:{feed.columns}".removesuffix(":")

    frame = with_kept_zero(given).zero.frame
    rig = map_paths(given.updated({"zero.frame": frame}) if frame else given, os.path.abspath)
    files = {}
    for key, path in paths_in(rig).items():
        if not key.endswith((".source", ".file")) and os.path.isfile(path):
            name = key + Path(path).suffix
            files[name], rig = Path(path).read_bytes(), rig.updated({key: name})
    for key in graph.sensors(rig):
        rig = rig.updated({f"{key}.source": source(graph.feed(given, key))})
    if graph.has_vision(rig) and not rig.recording.images:
        measured = source(graph.Feed(_camera_result(rig)))
        if _camera_result(rig) == topics.CAMERA_POSE:
            rig = rig.updated({"camera.source": measured})
        else:
            rig = graph.camera_as_displacement(rig, measured)
    return files | {"rig.yaml": dump_rig(rig).encode()}


def _camera_result(rig: Rig) -> str:
    return topics.CAMERA_POSE if rig.camera.has_reference else graph.targets_topic(rig)
