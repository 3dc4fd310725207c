# The image's own settings. Put yours in a folder that is mounted at /etc/scrubd.d.

metrics:
  # A published port cannot reach 127.0.0.1 in the container.
  listen: 0.0.0.0:19197
