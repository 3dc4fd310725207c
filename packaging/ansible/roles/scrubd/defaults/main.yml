# The package on the machine that runs Ansible, as `make deb` builds it.
# If this is empty, scrubd is installed from the hosts' own apt sources.
scrubd_deb: ""

# Any keys of scrubd.yaml(5).
scrubd_config: {}
