# Adds a user who may only read, and 100 labelled STAMP tests, in one commit. See docs/clients.md.
#
#   ansible-playbook --inventory examples/ansible/inventory.yml examples/ansible/play.yml --diff
- name: Configure the measurement agents
  hosts: agents
  gather_facts: false
  vars:
    user_name: noc
    user_key_file: ~/.ssh/id_ed25519.pub
    circuits: 100
    # The reflector of examples/loopback.xml.
    sender_ip: 127.0.0.1
    reflector_ip: 127.0.0.1
    reflector_port: 8620
  tasks:
    - name: Commit the user and the tests
      ansible.netcommon.netconf_config:
        content: "{{ lookup('ansible.builtin.template', 'config.xml.j2') }}"
        format: xml
