# The package starts the service, which would read every disk. So the config comes first.
- name: Look for scrubd
  ansible.builtin.stat:
    path: /usr/bin/scrubd
  register: scrubd_program

- name: Make the folder for drop-ins
  ansible.builtin.file:
    path: /etc/scrubd.d
    state: directory
    mode: "0755"

- name: Write the config
  ansible.builtin.copy:
    content: "# Written by Ansible.\n{{ scrubd_config | to_nice_yaml(indent=2) }}"
    dest: /etc/scrubd.d/50-ansible.yaml
    mode: "0600" # it may hold secrets
    validate: "{{ 'scrubd check-config -c %s' if scrubd_program.stat.exists else omit }}"
  diff: false
  notify: Reload scrubd

- name: Copy the package
  ansible.builtin.copy:
    src: "{{ scrubd_deb }}"
    dest: /var/cache/scrubd.deb
    mode: "0644"
  when: scrubd_deb | length > 0
  register: scrubd_package

- name: Install the package
  when: scrubd_package is changed or not scrubd_program.stat.exists
  block:
    # The apt module would need python3-apt on the host.
    - name: Run apt-get
      ansible.builtin.shell: >-
        apt-get update;
        apt-get install --yes -o DPkg::Lock::Timeout=120 -o DPkg::Options::=--force-confold
        {{ '--reinstall /var/cache/scrubd.deb' if scrubd_deb else 'scrubd' }}
      environment:
        DEBIAN_FRONTEND: noninteractive
  rescue:
    - name: Remove the copy, so that the next run tries again
      ansible.builtin.file:
        path: /var/cache/scrubd.deb
        state: absent
    - name: Stop
      ansible.builtin.fail:
        msg: scrubd could not be installed; see the output of apt-get above.

- name: Check the config with all its drop-ins
  ansible.builtin.command: scrubd check-config
  changed_when: false

- name: Start the service
  ansible.builtin.systemd:
    name: scrubd
    state: started
    enabled: true
  when: scrubd_program.stat.exists or not ansible_check_mode
