// Runs the compiled sketch on simavr's ATmega328P and prints its serial output.
// Usage: nano_bench ELF SECONDS LASER_MILLIVOLTS IMU_FROM_SECOND BREAK_AT_SECOND
// The IMU answers at 0x68 from that second on. Its ax counts tenths of a millisecond since reset,
// and its gz shows the accelerometer's low-pass setting.
// At the break it has no power for 0.1 s, and then wakes with its registers at their defaults.

#include <avr_adc.h>
#include <avr_twi.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static avr_t *avr;
static FILE *serial;
static double imu_from_s, break_s;
static uint8_t registers[128] = {[0x6B] = 0x01, [0x75] = 0x71};
static int selected, pointer;

static double now_s(void) { return avr->cycle / 16e6; }

static int powered(void) {
  return now_s() >= imu_from_s && !(now_s() >= break_s && now_s() < break_s + 0.1);
}

static avr_cycle_count_t measure(avr_t *unused, avr_cycle_count_t when, void *nothing) {
  if (!powered()) {
    memset(registers, 0, 0x75);
    registers[0x6B] = 0x01;
  }
  const int awake = !(registers[0x6B] & 0x40);
  const int per_g = 16384 >> (registers[0x1C] >> 3 & 3);
  const double per_dps = 131.0 / (1 << (registers[0x1B] >> 3 & 3));
  const int16_t words[7] = {now_s() * 1e4, -per_g / 2, per_g, 999, 10 * per_dps, -20 * per_dps,
                            registers[0x1D]};
  for (int i = 0; awake && i < 7; i++) {
    registers[0x3B + 2 * i] = words[i] >> 8;
    registers[0x3C + 2 * i] = words[i];
  }
  registers[0x3A] |= awake;  // whatever INT_ENABLE says
  return when + 16000 * (1 + registers[0x19]);
}

static void answer(uint8_t condition, uint8_t data) {
  avr_irq_t *input = avr_io_getirq(avr, AVR_IOCTL_TWI_GETIRQ(0), TWI_IRQ_INPUT);
  avr_raise_irq(input, avr_twi_irq_msg(condition, selected, data));
}

static void on_i2c(avr_irq_t *irq, uint32_t value, void *nothing) {
  const avr_twi_msg_t bus = ((avr_twi_msg_irq_t){.u.v = value}).u.twi;
  if (bus.msg & TWI_COND_STOP) selected = 0;
  if (bus.msg & TWI_COND_START) {
    selected = bus.addr >> 1 == 0x68 && powered() ? bus.addr : 0;
    if (selected && !(selected & 1)) pointer = -1;
    if (selected) answer(TWI_COND_ACK, 1);
  }
  if (selected && bus.msg & TWI_COND_WRITE) {
    if (pointer < 0) pointer = bus.data;
    else registers[pointer++ & 127] = bus.data;
    answer(TWI_COND_ACK, 1);
  }
  if (selected && bus.msg & TWI_COND_READ) {
    answer(TWI_COND_READ, registers[pointer & 127]);
    if (pointer++ == 0x3A) registers[0x3A] = 0;
  }
}

static void on_serial(avr_irq_t *irq, uint32_t byte, void *nothing) {
  fprintf(serial, "%.6f %u\n", now_s(), byte);
}

int main(int count, char **arguments) {
  serial = fdopen(dup(1), "w");
  dup2(2, 1);  // simavr prints too
  elf_firmware_t firmware = {0};
  if (count != 6 || elf_read_firmware(arguments[1], &firmware)) return 2;
  imu_from_s = atof(arguments[4]);
  break_s = atof(arguments[5]);
  avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  avr->frequency = 16000000;
  avr->vcc = avr->avcc = avr->aref = 5000;

  uint32_t no_console = 0;
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_console);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), on_serial, 0);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_TWI_GETIRQ(0), TWI_IRQ_OUTPUT), on_i2c, 0);
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0), atoi(arguments[3]));
  avr_cycle_timer_register(avr, 16000, measure, 0);

  const double end_s = atof(arguments[2]);
  while (now_s() < end_s)
    if (avr_run(avr) == cpu_Crashed) return 1;
  return fclose(serial);
}
