"""Print docs/reference.md from the public API's docstrings, and from the health's codes."""

import ast
import inspect
import itertools
import textwrap

import gptr_ros
from gptr_ros import extension
from gptr_ros.sensors.condition import ADVICE

SUMMARY = {
    "status": "`done`, `interrupted`, or `failed:` and the cause",
    "health": "the `verdict`, and `spans` that are not ok: `start_s`, `end_s`, `verdict`, `cause`, `code`, `sensor`",
    "inputs": "the recordings",
    "version": "of gptr_ros",
    "trajectory": "`start_ns`, `end_ns`, `duration_s` and `length_m`",
    "sensors": "by name: `topic`, `type`, `frame`, what was `found`, `counts`, and `residual_rms_sigmas`",
    "left_out": "each topic that was not used, with the reason",
    "parameters": "by name: `value`, `sigma` and `unit`",
    "settings": "all of them, as they ended",
    "mended": "each `fault` that was corrected, with the `settings` that did it",
    "loop_closures": "each one's `time_s`, `earlier_time_s` and `correction_m`",
    "timing": "`wall_s`, `real_time_factor`, and the count and times of the updates",
    "error": "with a ground truth: of the `final` and the `online` estimate, with the `relative` error by distance",
    "lidar_mount": "with a LiDAR and an IMU: `xyz_rpy`, and its `source`",
    "mounts": "of further LiDARs on the first, or [from a calibration](calibration.md)",
    "frames": "each further outside frame's `xyz_rpy` in the world",
    "frames_on_body": "from a recording: the pose in the body of each frame that `gptr export --frame` takes",
    "datum": "where GNSS gives the world: `latitude_deg`, `longitude_deg` and `height_m`",
    "uwb_links": "the count and the residuals of each anchor, or pair of them",
    "fit": "from a [file of poses](command-line.md#a-file-of-poses): what the fit chose",
    "world": "from a rig's calibration: the frame of its trajectory and anchors, in words",
    "anchors": "from a survey, by id: `xyz` and `xyz_sigma`",
}
# Members from these on are for the command and the nodes.
FIRST_INTERNAL = {"Pipeline": "rig", "Result": "write_into"}
INTERNAL = {"problem", "condensed", "landmarks", "tracks", "tie", "stated_rows", "sample_times"}


def definition(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def signature(name, function):
    arguments = function.args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    listed = ast.unparse(arguments).split(", ")
    return f"{name}({', '.join(each for each in listed if each not in ('self', 'cls'))})"


def prose(text):
    return " ".join((text or "").split())


def members(node):
    """Each public one's heading and docstring. An attribute's docstring follows it."""
    for member, after in itertools.pairwise([*node.body, None]):
        if isinstance(member, ast.FunctionDef):
            name, text = member.name, ast.get_docstring(member)
            is_property = any("property" in ast.unparse(each) for each in member.decorator_list)
            heading = name if is_property else signature(name, member)
        elif isinstance(member, ast.AnnAssign | ast.Assign):
            name = heading = ast.unparse(getattr(member, "target", None) or member.targets[0])
            text = after.value.value if isinstance(after, ast.Expr) else ""
        else:
            continue
        if name == FIRST_INTERNAL.get(node.name):
            return
        if not (name.startswith("_") or name in INTERNAL):
            yield heading, prose(text)


def describe(name, thing):
    print(f"\n### {name}\n")
    if inspect.ismodule(thing):
        node = ast.parse(inspect.getsource(thing))
        node.name = name
    else:
        node = definition(thing)
        call = next((m for m in node.body if getattr(m, "name", "") == "__init__"), node)
        if isinstance(call, ast.FunctionDef) and name not in (
            "Result",
            "BatchSolution",
            "Registration",
        ):
            print(f"`{signature(name, call)}`\n")
    print(ast.get_docstring(node) or "See its members.")
    if not isinstance(node, ast.FunctionDef) and (listed := list(members(node))):
        print()
        for heading, text in listed:
            print(f"- `{heading}`{': ' * bool(text)}{text}")


def main():
    print("# Reference\n\nThis page is made from the source by `make docs`.\n\n## Health codes\n")
    print("| Code | Of its sensor, it says | Remedy |\n|---|---|---|")
    for code, (meaning, remedy) in ADVICE.items():
        print(f"| `{code}` | {meaning} | {remedy} |")
    print("\n## summary.json\n\n| Key | Content |\n|---|---|")
    for key, text in SUMMARY.items():
        print(f"| `{key}` | {text} |")
    for module in gptr_ros, extension:
        print(f"\n## {module.__name__}")
        for name in sorted(module.__all__, key=str.lower):
            describe(name, getattr(module, name))


if __name__ == "__main__":
    main()
