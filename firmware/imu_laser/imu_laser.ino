// An MPU-9250 and an analog laser on an Arduino Nano, for shm_fusion's `arduino` driver.
// Wiring and the frame layout are in docs/devices.md; shm_fusion/devices/arduino.py reads it.

#include <Arduino.h>
#include <Wire.h>
#include <util/crc16.h>

const uint32_t BAUD = 115200;
const uint8_t LASER_PIN = A0;
const uint32_t LASER_PERIOD_US = 22222;  // 45 Hz

// The IMU is read at 500 Hz and averaged to 100 Hz, so that rotor vibration does not alias.
const uint8_t IMU_DIVIDER = 1;
const uint8_t IMU_READINGS_PER_FRAME = 5;
// Midway between the low-pass delays: 5.9 ms for the gyro and 4.88 ms for the accelerometer.
const uint16_t IMU_DELAY_US = 5390;
const uint8_t ACCEL_RANGE_4_G = 0x08;
const uint8_t IMU_START_MS = 35;  // for the gyro, and for the low-pass to forget the old range
const uint32_t IMU_SILENCE_US = 500000;

enum Kind : uint8_t { IMU = 1, LASER = 2, NO_IMU = 3, IMU_RESET = 4 };

enum Register : uint8_t {
  SMPLRT_DIV = 0x19,
  CONFIG = 0x1A,
  GYRO_CONFIG = 0x1B,
  ACCEL_CONFIG = 0x1C,
  ACCEL_CONFIG_2 = 0x1D,
  INT_ENABLE = 0x38,
  INT_STATUS = 0x3A,
  ACCEL_XOUT_H = 0x3B,
  PWR_MGMT_1 = 0x6B,
  WHO_AM_I = 0x75,
};

// The mean time of the readings that make up one frame.
struct Window {
  uint32_t firstUs;
  uint32_t sumUs;
  uint16_t count;

  void add(uint32_t nowUs) {
    if (count++ == 0) firstUs = nowUs;
    sumUs += nowUs - firstUs;
  }
  uint32_t meanUs() const { return firstUs + sumUs / count; }
};

struct ImuSums {
  Window window;
  int32_t axes[6];
  bool clipped;
};

struct LaserSums {
  Window window;
  uint32_t level;
  bool low, high;
};

ImuSums imu;
LaserSums laser;
uint8_t imuAddress;  // 0 while there is none
uint32_t imuHeardUs;
uint32_t laserDueUs;
uint16_t sequence;

void send(Kind kind, uint32_t measuredUs, const void *payload, uint8_t size) {
  const uint32_t nowUs = micros();
  const uint32_t ageUs = nowUs - measuredUs;
  const struct __attribute__((packed)) {
    uint8_t sync[2], kind;
    uint16_t sequence;
    uint32_t timeUs;
    uint16_t ageUs;
  } head = {{0xA5, 0x5A}, kind, sequence++, nowUs, (uint16_t)ageUs};
  if (ageUs > 0xFFFF) return;  // the host sees a lost frame instead of a wrong time

  uint8_t frame[32];
  memcpy(frame, &head, sizeof head);
  memcpy(frame + sizeof head, payload, size);
  size += sizeof head;
  uint16_t crc = 0xFFFF;
  for (uint8_t i = sizeof head.sync; i < size; i++) crc = _crc_xmodem_update(crc, frame[i]);
  frame[size++] = highByte(crc);
  frame[size++] = lowByte(crc);
  Serial.write(frame, size);
}

bool writeRegister(Register name, uint8_t value) {
  Wire.beginTransmission(imuAddress);
  Wire.write(name);
  Wire.write(value);
  return Wire.endTransmission() == 0;
}

bool readRegisters(Register first, uint8_t *bytes, uint8_t count) {
  Wire.beginTransmission(imuAddress);
  Wire.write(first);
  if (Wire.endTransmission(false) != 0 || Wire.requestFrom(imuAddress, count) != count) return false;
  for (uint8_t i = 0; i < count; i++) bytes[i] = Wire.read();
  return true;
}

bool configureImu() {
  return writeRegister(PWR_MGMT_1, 0x01)  // awake, on the gyro's clock
         && writeRegister(SMPLRT_DIV, IMU_DIVIDER)  //
         && writeRegister(CONFIG, 0x03)             // gyro 41 Hz
         && writeRegister(GYRO_CONFIG, 0x08)        // 500 deg/s
         && writeRegister(ACCEL_CONFIG, ACCEL_RANGE_4_G)
         && writeRegister(ACCEL_CONFIG_2, 0x03)     // accelerometer 44.8 Hz
         && writeRegister(INT_ENABLE, 0x01);        // data ready
}

// Also brings back an IMU that lost its power, and with it its settings.
void findImu() {
  imu = ImuSums();
  imuHeardUs = micros();
  uint8_t identity = 0;
  for (imuAddress = 0x68; imuAddress <= 0x69; imuAddress++) {
    if (!readRegisters(WHO_AM_I, &identity, 1)) continue;
    // The MPU-6500 (0x70) and MPU-9255 (0x73) have the same accelerometer and gyro registers.
    if ((identity == 0x71 || identity == 0x70 || identity == 0x73) && configureImu()) {
      delay(IMU_START_MS);
      readRegisters(INT_STATUS, &identity, 1);  // clears the flag of a reading at the old range
      return;
    }
  }
  imuAddress = 0;
  send(NO_IMU, micros(), &identity, 1);
}

// After a break in its power the IMU goes on measuring, but at 2 g and 250 deg/s. So a frame is
// sent only if the range still stands after its last reading.
void sendImu() {
  uint8_t range = 0;
  if (!readRegisters(ACCEL_CONFIG, &range, 1)) {
    imu = ImuSums();
    return;
  }
  if (range != ACCEL_RANGE_4_G) {
    send(IMU_RESET, micros(), &range, 1);
    findImu();
    return;
  }
  struct __attribute__((packed)) {
    int16_t axes[6];
    uint8_t clipped;
  } payload;
  for (uint8_t axis = 0; axis < 6; axis++) {
    const int32_t sum = imu.axes[axis];
    const int8_t half = IMU_READINGS_PER_FRAME / 2;
    payload.axes[axis] = (sum + (sum < 0 ? -half : half)) / IMU_READINGS_PER_FRAME;
  }
  payload.clipped = imu.clipped;
  send(IMU, imu.window.meanUs() - IMU_DELAY_US, &payload, sizeof payload);
  imu = ImuSums();
}

void pollImu() {
  const uint32_t nowUs = micros();
  if (nowUs - imuHeardUs > IMU_SILENCE_US) findImu();
  uint8_t status, bytes[14];
  if (!imuAddress || !readRegisters(INT_STATUS, &status, 1) || !(status & 0x01)) return;
  if (!readRegisters(ACCEL_XOUT_H, bytes, sizeof bytes)) return;
  imuHeardUs = nowUs;

  for (uint8_t axis = 0; axis < 6; axis++) {
    const uint8_t *at = bytes + 2 * (axis < 3 ? axis : axis + 1);  // past the temperature
    const int16_t count = word(at[0], at[1]);
    imu.axes[axis] += count;
    imu.clipped |= count >= 32760 || count <= -32760;
  }
  imu.window.add(nowUs);
  if (imu.window.count == IMU_READINGS_PER_FRAME) sendImu();
}

// Averaging lets noise fill in between the ADC's 1024 steps.
void pollLaser() {
  const uint32_t nowUs = micros();
  const uint16_t count = analogRead(LASER_PIN);
  laser.window.add(nowUs);
  laser.level += count;
  laser.low |= count == 0;
  laser.high |= count == 1023;
  if ((int32_t)(nowUs - laserDueUs) < 0) return;

  // In 64ths of a step, at the middle of each. One reading at a rail spoils the mean.
  const uint16_t mean = laser.level * 64 / laser.window.count + 32;
  const uint16_t level = laser.high ? 0xFFFF : laser.low ? 0 : mean;
  send(LASER, laser.window.meanUs(), &level, sizeof level);
  laser = LaserSums();
  laserDueUs = (nowUs - laserDueUs < LASER_PERIOD_US ? laserDueUs : nowUs) + LASER_PERIOD_US;
}

void setup() {
  Serial.begin(BAUD);
  Wire.begin();
  Wire.setClock(400000);
  Wire.setWireTimeout(3000, true);  // a loose wire must not hang the laser too
  delay(100);                       // the IMU's start-up time
  findImu();
  laserDueUs = micros() + LASER_PERIOD_US;
}

void loop() {
  pollImu();
  pollLaser();
}
