<!-- Runs a program when a test of the customer acme goes down, and again when that alarm clears. The test runs against
     the agent's own reflector. The agent's settings must allow the program:

       [lmap.programs.log-alarm]
       path = "/usr/share/doc/ippmd/examples/log_alarm.sh"
       arguments = ["/var/lib/ippmd/outages.log"]
       options = []
-->
<config xmlns="urn:ietf:params:xml:ns:netconf:base:1.0">
  <lmap xmlns="urn:ietf:params:xml:ns:yang:ietf-lmap-control">
    <tasks>
      <task><name>log</name><program>log-alarm</program></task>
    </tasks>
    <events>
      <event>
        <name>acme-outage</name>
        <alarm xmlns="urn:ippmd:yang:ippmd-lmap">
          <alarm-type>test-down</alarm-type>
          <label><name>customer</name><value>acme</value></label>
          <hold-down>60</hold-down>
        </alarm>
      </event>
    </events>
    <schedules>
      <schedule>
        <name>react</name>
        <start>acme-outage</start>
        <action><name>log</name><task>log</task></action>
      </schedule>
    </schedules>
  </lmap>
  <stamp xmlns="urn:ietf:params:xml:ns:yang:ietf-stamp">
    <stamp-session-reflector>
      <test-session>
        <session-id>1</session-id>
        <reflector-ip>127.0.0.1</reflector-ip>
        <reflector-udp-port>8620</reflector-udp-port>
      </test-session>
    </stamp-session-reflector>
    <stamp-session-sender>
      <test-session>
        <session-id>1</session-id>
        <number-of-packets>forever</number-of-packets>
        <interval>100000</interval>
        <measurement-interval>1</measurement-interval>
        <sender-ip>127.0.0.1</sender-ip>
        <sender-udp-port>50001</sender-udp-port>
        <reflector-ip>127.0.0.1</reflector-ip>
        <reflector-udp-port>8620</reflector-udp-port>
        <description xmlns="urn:ippmd:yang:ippmd-stamp">Acme, Berlin to Paris</description>
        <label xmlns="urn:ippmd:yang:ippmd-stamp"><name>customer</name><value>acme</value></label>
      </test-session>
    </stamp-session-sender>
  </stamp>
</config>
