"""`bare_interpreter.py MODEL WINDOWS.npy ...` replaces each array of windows by the model's outputs.

A streaming model needs its state passed on, which is left to the package.
"""

import sys

import numpy as np

try:
    from tflite_runtime.interpreter import Interpreter
except ImportError:
    from ai_edge_litert.interpreter import Interpreter

for model, array in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
    print(f"running {model}", file=sys.stderr, flush=True)
    interpreter = Interpreter(model)
    interpreter.allocate_tensors()
    if len(interpreter.get_input_details()) > 1:
        from seizure_tf import load_model

        np.save(array, load_model(model).predict(np.load(array)))
        continue
    outputs = []
    for window in np.load(array):
        interpreter.set_tensor(interpreter.get_input_details()[0]["index"], window[None])
        interpreter.invoke()
        outputs.append(interpreter.get_tensor(interpreter.get_output_details()[0]["index"])[0])
    np.save(array, outputs)
