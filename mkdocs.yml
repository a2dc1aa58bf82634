site_name: gptr_ros
site_dir: out/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/site_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Learn: [tutorial.md, your-robot.md, tuning.md, troubleshooting.md, theory.md]
  - Run: [command-line.md, ros.md, navigation.md, python.md]
  - Sensors: [lidar.md, uwb.md, gnss.md, cameras.md, fusion.md, calibration.md]
  - Research: [factors.md, extending.md, registration.md]
  - Look up: [reference.md, settings.md, results.md, limits.md]
  - Develop: [architecture.md, contributing.md]
