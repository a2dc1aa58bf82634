"""Build the message packages that PyPI lacks, from their field lists, into this environment's folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

WORKSPACE = Path(sys.prefix, "interfaces")
HEADER = "std_msgs/Header header"
PACKAGES = {
    "tf2_msgs": {"TFMessage": ["geometry_msgs/TransformStamped[] transforms"]},
    "cf_msgs": {
        "Tdoa": [HEADER, "int32 ida", "int32 idb", "float32 data"],
        "Twr": [HEADER, "int32 id", "float32 data"],
    },
    "livox_ros_driver2": {
        "CustomMsg": [
            HEADER,
            "uint64 timebase",
            "uint32 point_num",
            "uint8 lidar_id",
            "uint8[3] rsvd",
            "CustomPoint[] points",
        ],
        "CustomPoint": [
            "uint32 offset_time",
            "float32 x",
            "float32 y",
            "float32 z",
            "uint8 reflectivity",
            "uint8 tag",
            "uint8 line",
        ],
    },
}
MANIFEST = """<package format="3">
  <name>{name}</name><version>0.0.0</version><description>For tests</description>
  <maintainer email="maintainers@example.org">gptr_ros</maintainer><license>Apache-2.0</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""
CMAKE = """cmake_minimum_required(VERSION 3.16)
project({name})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)
rosidl_generate_interfaces({name} {files} DEPENDENCIES geometry_msgs std_msgs)
ament_package()
"""


def main():
    for name, messages in PACKAGES.items():
        folder = WORKSPACE / "src" / name
        (folder / "msg").mkdir(parents=True, exist_ok=True)
        for message, fields in messages.items():
            (folder / "msg" / f"{message}.msg").write_text("\n".join(fields) + "\n")
        files = " ".join(f"msg/{message}.msg" for message in messages)
        (folder / "package.xml").write_text(MANIFEST.format(name=name))
        (folder / "CMakeLists.txt").write_text(CMAKE.format(name=name, files=files))

    # The wheels remember the Python of the machine that built them.
    for path in Path(sys.prefix).glob("share/*/cmake/*generator_pyExport.cmake"):
        path.write_text(re.sub(r'"/opt/python/[^"]*"', '""', path.read_text()))

    paths = {"CMAKE_PREFIX_PATH": sys.prefix, "AMENT_PREFIX_PATH": sys.prefix}
    paths["PATH"] = f"{sys.prefix}/bin{os.pathsep}{os.environ['PATH']}"
    command = [
        "colcon",
        "build",
        "--merge-install",
        "--cmake-args",
        "-DBUILD_TESTING=OFF",
        f"-DPython3_EXECUTABLE={sys.executable}",
    ]
    subprocess.run(command, cwd=WORKSPACE, env=os.environ | paths, check=True)


if __name__ == "__main__":
    main()
