<!-- An agent that measures its own loopback interface: ten probes a second, and a result every
     ten seconds. The reflector is stateful, so loss is reported by direction. -->
<stamp xmlns="urn:ietf:params:xml:ns:yang:ietf-stamp">
  <stamp-session-sender>
    <test-session>
      <session-id>1</session-id>
      <number-of-packets>forever</number-of-packets>
      <interval>100000</interval>
      <measurement-interval>10</measurement-interval>
      <test-session-reflector-mode>stateful</test-session-reflector-mode>
      <sender-ip>127.0.0.1</sender-ip>
      <sender-udp-port>50001</sender-udp-port>
      <reflector-ip>127.0.0.1</reflector-ip>
      <reflector-udp-port>8620</reflector-udp-port>
      <description xmlns="urn:ippmd:yang:ippmd-stamp">This machine to itself</description>
      <label xmlns="urn:ippmd:yang:ippmd-stamp"><name>site</name><value>lab</value></label>
    </test-session>
  </stamp-session-sender>
  <stamp-session-reflector>
    <reflector-mode-state>stateful</reflector-mode-state>
    <test-session>
      <session-id>1</session-id>
      <reflector-ip>127.0.0.1</reflector-ip>
      <reflector-udp-port>8620</reflector-udp-port>
    </test-session>
  </stamp-session-reflector>
</stamp>
