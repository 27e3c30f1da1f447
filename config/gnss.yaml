# A bridge deck: a vertical accelerometer under an RTK receiver. Try it without hardware:
#
#   shm-fusion live --rig gnss.yaml --simulate gnss
accel:
  # One column goes with GNSS up; three go with east, north and up.
  device: {driver: lines, port: /dev/ttyUSB0, time_column: 1, time_unit: us, columns: [2]}
  unit: g
gnss:
  device: {driver: gnss, port: /dev/ttyACM0}   # or tcp://HOST:PORT; or, with u-blox: topic: /fix
  # origin: [45.0, 10.0, 100.0]    # a surveyed zero: latitude, longitude, ellipsoidal height
zero:
  keep: ~/.local/state/shm-fusion/gnss    # so that a restart does not hide a sunken deck
limits:
  displacement: 0.15               # m
  peak_to_peak: 0.2                # m
  window: 30                       # s
