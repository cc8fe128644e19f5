// Stands in for the few declarations of TFLite Micro that the glue uses: its wheel has no headers.
// The "model" answers 1 for a window whose mean size is over 50 uV.
#pragma once
#include <cmath>
#include <cstddef>
#include <cstdint>

enum TfLiteStatus { kTfLiteOk, kTfLiteError };

struct TfLiteTensor {
  union {
    float *f;
  } data;
};

namespace tflite {

struct Model;
inline const Model *GetModel(const void *bytes) { return static_cast<const Model *>(bytes); }

struct MicroOpResolver {
  unsigned n_missing;
};

class MicroInterpreter {
 public:
  MicroInterpreter(const Model *, const MicroOpResolver &resolver, uint8_t *, size_t) : resolver_(resolver) {}
  TfLiteStatus AllocateTensors() { return resolver_.n_missing ? kTfLiteError : kTfLiteOk; }
  TfLiteTensor *input(size_t) { return &input_; }
  TfLiteTensor *output(size_t) { return &output_; }
  size_t arena_used_bytes() const { return 0; }

  TfLiteStatus Invoke() {
    float sum = 0;
    for (float value : window_) sum += std::fabs(value);
    answer_[1] = sum > 50 * EEG_N_TIMES;
    answer_[0] = 1 - answer_[1];
    return kTfLiteOk;
  }

 private:
  const MicroOpResolver &resolver_;
  float window_[EEG_N_TIMES], answer_[2];
  TfLiteTensor input_{{window_}}, output_{{answer_}};
};

}  // namespace tflite
