// The test defines ADD_METHODS as METHOD(AddConv2D) and so on, for the model at hand.
#pragma once
#include "micro_interpreter.h"

#define METHOD(name) \
  void name() { n_missing--; }

namespace tflite {

template <unsigned N>
struct MicroMutableOpResolver : MicroOpResolver {
  MicroMutableOpResolver() { n_missing = N; }
  ADD_METHODS
};

}  // namespace tflite
