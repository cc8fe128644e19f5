from seizure_tf.recordings.checksum import *  # noqa: F403
