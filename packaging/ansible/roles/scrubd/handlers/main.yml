- name: Reload scrubd
  ansible.builtin.systemd:
    name: scrubd
    state: reloaded
  when: scrubd_program.stat.exists
