from glob import glob

from setuptools import find_packages, setup

SHARE = "share/gptr_ros"
NODES = [
    "lidar_node",
    "uwb_node",
    "visual_node",
    "fusion_node",
    "feature_tracker_node",
    "replay_node",
]
ROS_INTERFACES = ["std", "sensor", "nav", "geometry", "visualization", "diagnostic"]

setup(
    name="gptr_ros",
    version="0.1.0",
    description="Continuous-time motion estimation on a third-order Gaussian process, for ROS 2",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=["gptr_ros", "gptr_ros.*"]),
    package_data={"gptr_ros": ["py.typed", "report/*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/gptr_ros"]),
        (SHARE, ["package.xml"]),
        (f"{SHARE}/config", glob("config/*.*")),
        (f"{SHARE}/hook", ["resource/gptr_path.dsv"]),
        (f"{SHARE}/launch", glob("launch/*.launch.py")),
        (f"{SHARE}/rviz", glob("rviz/*.rviz")),
    ],
    install_requires=[
        "coverage>=7.6.1",  # Numba fails to import beside an older one, and colcon brings 7.4
        "laspy[lazrs]>=2.5",
        "lz4>=4",
        "matplotlib>=3.6",
        "mcap>=1.2.1",  # for record_size_limit
        "numba>=0.60",
        "numpy>=1.26",
        "opencv-python-headless>=4.8",
        "plyfile>=1.0",
        "pydantic>=2.7",
        "pymap3d>=3",
        "pypcd4>=1.1",
        "pyyaml>=6",
        "rich>=13",
        "rosbags>=0.11",
        "scipy>=1.11",
        "threadpoolctl>=3.1",
        "typer>=0.19",
        "typing-extensions>=4.6",
        "zstandard>=0.19",
    ],
    extras_require={
        "ros": [
            "ros-jazzy-rclpy[fastrtps]",
            "ros-jazzy-std-srvs",
            *(f"ros-jazzy-{name}-msgs" for name in ROS_INTERFACES),
        ],
        "open3d": ["open3d>=0.18"],
        "batch": ["dask[distributed]"],
        "peers": ["kiss-icp", "rko_lio"],
        "dev": [
            "build",
            "dask[distributed]",
            "urdf-parser-py",
            "evo",
            "hypothesis",
            "mkdocs>=1.6,<2",
            "mypy",
            "pytest",
            "pytest-xdist",
            "ruff",
            "setuptools>=64",
            "wheel",
            "types-PyYAML",
        ],
    },
    entry_points={
        "console_scripts": [
            "gptr = gptr_ros.cli.main:main",
            *(f"{node} = gptr_ros.nodes.main:{node}" for node in NODES),
        ]
    },
    zip_safe=False,
)
