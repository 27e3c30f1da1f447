# A frame in the lab: an accelerometer on it, and a fixed camera that sees a ring target beside
# the accelerometer. Try it without hardware:
#
#   shm-fusion live --rig frame.yaml --simulate frame
accel:
  # Any device that prints lines such as `1250000,0.0123`: microseconds, then g.
  device: {driver: lines, port: /dev/ttyUSB0, time_column: 1, time_unit: us, columns: [2]}
  unit: g
camera:
  device: {driver: camera, port: /dev/video0}
  target_size: 0.058               # m, the ring's outer diameter: it gives the scale
  direction: right                 # the accelerometer's positive axis, as the camera sees it
zero:
  keep: ~/.local/state/shm-fusion/frame   # the first picture stays the zero across restarts
limits:
  displacement: 0.1                # m
