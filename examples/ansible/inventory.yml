# The agents to configure. Each needs `[netconf] indent = true` in its settings for a readable --diff.
agents:
  hosts:
    lab:
      ansible_host: 127.0.0.1
      ansible_port: 8300
  vars:
    ansible_connection: ansible.netcommon.netconf
    ansible_network_os: ansible.netcommon.default
    ansible_user: admin
    ansible_private_key_file: ~/.ssh/id_ed25519
    # The agent closes a Paramiko connection after one refused key.
    ansible_paramiko_look_for_keys: false
