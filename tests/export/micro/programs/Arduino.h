// Stands in for what the docs' sketch uses of an Arduino core.
enum { LOW, HIGH, OUTPUT, LED_BUILTIN };
void pinMode(int pin, int mode);
void digitalWrite(int pin, int level);

extern struct HardwareSerial {
  void begin(long baud);
  void println(const char *text);
} Serial;
