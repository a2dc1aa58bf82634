"""Print docs/settings.md from the schema."""

import itertools
import json
from typing import Literal, get_args, get_origin

from gptr_ros.io.files.settings import schema
from gptr_ros.sensors import registry

INTRODUCTION = """# Settings

The same keys serve `--set KEY=VALUE`, ROS parameters and settings files. A file has plain sections or
ROS 2's layout, as the presets in `config/` do. An unknown key is an error that suggests the nearest.
`lidars.NAME.KEY` sets `lidar.KEY` for one LiDAR. Other kinds have such a table too, which is named under
their heading. A section's `mount` or `antenna` is its first sensor's alone."""


def main():
    print(INTRODUCTION)
    for section, entries in itertools.groupby(schema(), lambda entry: entry[0].split(".")[0]):
        print(f"\n## {section}\n")
        if (kind := registry.kinds().get(section)) and kind.plural:
            print(f"For one sensor: `{kind.plural}.NAME.KEY`.\n")
        print("| Key | Default | Meaning |\n|---|---|---|")
        for key, field in entries:
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            listed = f" One of {', '.join(f'`{choice}`' for choice in choices)}." * bool(choices)
            print(f"| `{key}` | `{json.dumps(field.default)}` | {field.description}{listed} |")


if __name__ == "__main__":
    main()
