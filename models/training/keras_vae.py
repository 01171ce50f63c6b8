"""The paper's VAE in Keras. `python models/training/keras_vae.py` trains and exports it."""

from typing import Any

import data
import keras
import onnx
import tensorflow as tf
from keras import layers


class Sampling(layers.Layer):
    def call(self, mean: Any, log_variance: Any) -> Any:
        divergence = tf.reduce_sum(mean**2 + tf.exp(log_variance) - log_variance - 1, axis=1) / 2
        self.add_loss(data.KL_WEIGHT * tf.reduce_mean(divergence))
        return mean + tf.exp(log_variance / 2) * tf.random.normal(tf.shape(mean))


def convolved(values: Any, *channels: int) -> Any:
    for count in channels:
        bias = keras.initializers.Constant(data.FIRST_BIAS)
        values = layers.Conv2D(count, 3, padding="same", activation="relu", bias_initializer=bias)(
            values
        )
    return values


def vae(size: int = data.SIZE) -> keras.Model:
    half = size // 2
    image = keras.Input((size, size, 1), name="image")
    features = layers.Flatten()(convolved(layers.MaxPooling2D()(convolved(image, 4, 4)), 8, 8))
    quiet = keras.initializers.Constant(data.FIRST_LOG_VARIANCE)
    log_variance = layers.Dense(data.LATENT, bias_initializer=quiet)(features)
    latent = Sampling()(layers.Dense(data.LATENT)(features), log_variance)
    planes = layers.Reshape((half, half, 8))(layers.Dense(8 * half * half)(latent))
    planes = convolved(layers.UpSampling2D()(convolved(planes, 8, 8)), 4)
    return keras.Model(image, layers.Conv2D(1, 3, padding="same")(planes))


def train() -> keras.Model:
    keras.utils.set_random_seed(0)
    model = vae()
    images = data.normal_images()[..., None]
    model.compile("adam", lambda given, made: tf.reduce_sum((given - made) ** 2, axis=(1, 2, 3)))
    model.fit(images, images, batch_size=data.BATCH, epochs=data.EPOCHS, verbose=0)
    return model


if __name__ == "__main__":
    path = str(data.FOLDER / "vae_keras.onnx")
    train().export(path, format="onnx", verbose=False)
    onnx.checker.check_model(path)
