"""Train EEG seizure models in Keras and export them to TFLite. Research software, not a medical device.

`__init__.pyi` lists the public names; the Keras layers are in `seizure_tf.layers`. Each name is loaded on
first use, so importing the package costs nothing and needs no TensorFlow.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name != "layers"]  # `import *` must work without TensorFlow
