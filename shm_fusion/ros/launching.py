"""The graph as launch actions. The launch files are one call each."""

from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchDescription
from shm_fusion.core.settings import Rig
from shm_fusion.io.rig.file import load_rig
from shm_fusion.ros import graph
from shm_fusion.ros.base.discovery import reach, stay_on_this_machine
from shm_fusion.ros.base.parameters import parameters_of
from shm_fusion.ros.station import station_nodes
from shm_fusion.ros.web.regions import regions_file

_SOURCES_WITH_AN_END = ("simulator", "player")
_BOOLEANS = ["true", "false", "True", "False"]
_RESPAWN_DELAY_S = 2.0


def live_description(config: str) -> Any:
    """The graph of a rig file, by default this one in config/."""
    default = Path(get_package_share_directory("shm_fusion"), "config", config)
    return LaunchDescription(
        [
            DeclareLaunchArgument("rig", default_value=str(default), description="The rig file."),
            *_shared_actions(use_sim_time="false"),
            DeclareLaunchArgument(
                "simulate", default_value="", description="A scenario to play instead of drivers."
            ),
            DeclareLaunchArgument("web", default_value="", description="[HOST:]PORT of the page."),
            DeclareLaunchArgument(
                "alarms",
                default_value="false",
                choices=_BOOLEANS,
                description="Send alarms to the Apprise URLs in SHM_FUSION_ALARMS.",
            ),
            OpaqueFunction(function=_live),
        ]
    )


def replay_description() -> Any:
    """The graph, fed from a bag."""
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play."),
            DeclareLaunchArgument(
                "rig", default_value="", description="The rig file. Default: the one in the bag."
            ),
            *_shared_actions(use_sim_time="true"),
            DeclareLaunchArgument("speed", default_value="1.0", description="Times real time."),
            OpaqueFunction(function=_replay),
        ]
    )


def _shared_actions(*, use_sim_time: str) -> list[Any]:
    stay_on_this_machine(unless_chosen=True)
    return [
        LogInfo(msg=reach()),
        DeclareLaunchArgument(
            "namespace", default_value="", description="Of all nodes and topics."
        ),
        DeclareLaunchArgument("record", default_value="", description="A bag to create."),
        DeclareLaunchArgument(
            "use_sim_time",
            default_value=use_sim_time,
            choices=_BOOLEANS,
            description="Follow /clock.",
        ),
    ]


def _live(context: Any) -> list[Any]:
    given = context.launch_configurations
    rig = load_rig(Path(given["rig"]).absolute())
    rig = graph.simulated(rig) if given["simulate"] else rig
    specs = graph.graph(rig, record=given["record"], simulate=given["simulate"])
    specs += station_nodes(
        web=given["web"],
        alarms=given["alarms"].lower() == "true",
        recorded=bool(given["record"]),
        simulated=bool(given["simulate"]),
    )
    # These end when regions are picked on the page, and are started again with them.
    regions = regions_file(rig, web=bool(given["web"]))
    readers = (*graph.estimators(rig), "recorder", "web")
    specs = [spec.given(regions=regions) if spec.name in readers else spec for spec in specs]
    return [_action(spec, rig, given) for spec in specs]


def _replay(context: Any) -> list[Any]:
    from shm_fusion.io.bag.reader import open_bag
    from shm_fusion.ros.bag.topic_mapping import map_topics, rig_for

    given = context.launch_configurations
    bag = Path(given["bag"]).absolute()
    with open_bag(bag) as opened:
        rigs = map_topics(
            opened, rig_for(bag, given["rig"] and Path(given["rig"]).absolute(), None)
        )
    player = graph.NodeSpec("player", "player", {"bag": str(bag), "speed": float(given["speed"])})
    actions = [
        _action(spec, rigs.live, given) for spec in graph.graph(rigs.live, record=given["record"])
    ]
    return [_action(player, rigs.offline, given), *actions]


def _action(spec: graph.NodeSpec, rig: Rig, given: dict[str, str]) -> Any:
    values = {**parameters_of(rig), **spec.parameters}
    values["use_sim_time"] = given["use_sim_time"].lower() == "true"
    return Node(
        package="shm_fusion",
        executable=spec.executable,
        name=spec.name,
        namespace=given["namespace"] or None,
        # Without ParameterValue, launch would parse text as YAML.
        parameters=[
            {
                k: ParameterValue(v, value_type=str) if isinstance(v, str) else v
                for k, v in values.items()
            }
        ],
        output="screen",
        respawn=spec.executable not in _SOURCES_WITH_AN_END,
        respawn_delay=_RESPAWN_DELAY_S,
        on_exit=Shutdown() if spec.executable in _SOURCES_WITH_AN_END else None,
    )
