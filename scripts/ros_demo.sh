#!/usr/bin/env bash
# Play a simulated recording through lidar_node, on loopback only: ros_demo.sh BIN_FOLDER
set -euo pipefail
bin=$1
export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST

if [[ ${2:-} != isolated ]] && unshare -n ip link set lo up 2>/dev/null; then
  exec unshare -n sh -c 'ip link set lo up && exec "$@"' sh "$0" "$bin" isolated
fi

scratch=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT
"$bin/gptr" simulate hall --duration 20 --out "$scratch/hall"
"$bin/lidar_node" --ros-args -p config:=mid360 -p use_sim_time:=true &
node=$!
"$bin/replay_node" "$scratch/hall" --ros-args -p wait:=true
kill -INT $node
wait $node
