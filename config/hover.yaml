# A UAV that hovers beside a structure, with no board: its camera looks down at still, textured
# ground. docs/hover.md says how to fly it. Try it without hardware:
#
#   shm-fusion live --rig hover.yaml --simulate uav
rest: [[0, 10], [25, 30]]          # s from the start in which the structure is still
imu:
  device: {driver: arduino, port: /dev/ttyUSB0}   # or, with MAVROS: topic: /mavros/imu/data_raw
camera:
  device: {driver: camera, port: /dev/video0}     # or, with usb_cam: topic: /image_raw
  calibration: calibration.yaml    # beside this file, from `shm-fusion calibrate camera`
  reference: scene                 # natural features; the IMU and the laser give their scale
  position: [0.25, 0, -0.05]       # m, in the IMU's frame; `shm-fusion calibrate mount` finds
  rpy_deg: [180, 0, -90]           # both this and the rotation
laser:
  # span: the distances in m at 0 V and at full scale. It must hold the drift, too.
  device: {driver: arduino, port: /dev/ttyUSB0, span: [3.7, 2.3]}
  position: [0.55, 0.02, -0.04]
  direction: [1, 0, 0]
limits:
  peak_to_peak: 0.03               # m
