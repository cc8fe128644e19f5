// Joins the detector to TFLite Micro, in place of the generated network. Give an instance static storage,
// since it holds the arena. Compile as Micro was compiled: with -DTF_LITE_STATIC_MEMORY, and as C++17 for a
// current version.
#ifndef EEG_MICRO_H
#define EEG_MICRO_H

#include <math.h>
#include <string.h>

#include "eeg.h"
#include "eeg_detector.h"
#include "tensorflow/lite/micro/micro_interpreter.h"
#include "tensorflow/lite/micro/micro_mutable_op_resolver.h"

/* EXPECTED */

class eeg_micro {
 public:
  eeg_micro() : interpreter_(tflite::GetModel(eeg_data), resolver_, arena_, sizeof arena_) {}

  // Call it once. False if the arena is too small, or this build of Micro lacks a kernel or gives the wrong
  // probability for a known window.
  bool begin() {
    EEG_REGISTER_OPS(resolver_);
    if (interpreter_.AllocateTensors() != kTfLiteOk) return false;
    const float found = known_probability();
    return eeg_is_finite(found) && fabsf(found - EEG_KNOWN_PROBABILITY) <= EEG_KNOWN_TOLERANCE;
  }

  // What the callback `model` must return.
  float probability(const float *window) {
    const size_t sizes[] = {EEG_INPUT_SIZES};
    const float *values = window;

    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; values += (sizes[i++] + 3) / 4) {
      memcpy(interpreter_.input(i)->data.f, values, sizes[i]);
    }
    return invoke(EEG_STREAMING ? const_cast<float *>(window) : nullptr);
  }

  // The callback itself, where the context is an instance.
  static float model(void *self, const float *window) {
    return static_cast<eeg_micro *>(self)->probability(window);
  }

  size_t arena_used_bytes() const { return interpreter_.arena_used_bytes(); }

 private:
  static float known_sample(uint32_t i) {
    const int noise = (int)(i * i * 0x9e3779b9u >> 27) - 16;
    return (float)(noise + EEG_KNOWN_SIZE * ((int)(i % EEG_KNOWN_PERIOD) - EEG_KNOWN_PERIOD / 2));
  }

  float known_probability() {
#if EEG_STREAMING
    float values[EEG_MODEL_VALUES], found = 0;

    eeg_first_state(&values[EEG_STATE_OUT]);
    for (uint32_t step = 0; step < EEG_KNOWN_STEPS; step++) {
      memmove(&values[EEG_STATE_IN], &values[EEG_STATE_OUT], EEG_STATE_VALUES * sizeof(float));
      for (uint32_t i = 0; i < EEG_STATE_IN; i++) {
        values[i] = i < EEG_WINDOW ? known_sample(step * EEG_WINDOW + i) : 0; // without a baseline
      }
      found = probability(values);
    }
    return found;
#else
    for (uint32_t i = 0; i < EEG_WINDOW_VALUES; i++) interpreter_.input(0)->data.f[i] = known_sample(i);
    return invoke(nullptr);
#endif
  }

  float invoke(float *outputs) {
    const size_t sizes[] = {EEG_OUTPUT_SIZES};

    if (interpreter_.Invoke() != kTfLiteOk) return eeg_nan();
    for (size_t i = 0; outputs && i < sizeof sizes / sizeof *sizes; outputs += (sizes[i++] + 3) / 4) {
      memcpy(outputs, interpreter_.output(i)->data.f, sizes[i]);
    }
    return interpreter_.output(0)->data.f[EEG_SEIZURE_CLASS];
  }

  alignas(16) uint8_t arena_[EEG_ARENA_BYTES];
  tflite::MicroMutableOpResolver<EEG_N_OPS> resolver_;
  tflite::MicroInterpreter interpreter_;
};

#endif
