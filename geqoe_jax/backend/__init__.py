"""All that knows the insides of JAX and XLA: primitives, options, caches, threads and meshes."""
