// Joins the detector to TFLite Micro. C++11. Give an instance static storage, since it holds the arena.
#ifndef EEG_MICRO_H
#define EEG_MICRO_H

#include <math.h>
#include <string.h>

#include "eeg.h"
#include "eeg_detector.h"
#include "tensorflow/lite/micro/micro_interpreter.h"
#include "tensorflow/lite/micro/micro_mutable_op_resolver.h"

class eeg_micro {
 public:
  eeg_micro() : interpreter_(tflite::GetModel(eeg_data), resolver_, arena_, sizeof arena_) {}

  // Call it once. False if the arena is too small, or this build of Micro lacks a kernel.
  bool begin() {
    EEG_REGISTER_OPS(resolver_);
    return interpreter_.AllocateTensors() == kTfLiteOk;
  }

  // What the callback `model` must return.
  float probability(const float *window) {
    memcpy(interpreter_.input(0)->data.f, window, EEG_WINDOW_VALUES * sizeof *window);
    return interpreter_.Invoke() == kTfLiteOk ? interpreter_.output(0)->data.f[EEG_SEIZURE_CLASS] : NAN;
  }

  // The callback itself, where the context is an instance.
  static float model(void *self, const float *window) {
    return static_cast<eeg_micro *>(self)->probability(window);
  }

  size_t arena_used_bytes() const { return interpreter_.arena_used_bytes(); }

 private:
  alignas(16) uint8_t arena_[EEG_ARENA_BYTES];
  tflite::MicroMutableOpResolver<EEG_N_OPS> resolver_;
  tflite::MicroInterpreter interpreter_;
};

#endif
