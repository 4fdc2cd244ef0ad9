<!-- A test with objectives, and a monthly maintenance window. It runs against the agent's own reflector. -->
<config xmlns="urn:ietf:params:xml:ns:netconf:base:1.0">
  <stamp xmlns="urn:ietf:params:xml:ns:yang:ietf-stamp">
    <stamp-session-reflector>
      <reflector-mode-state>stateful</reflector-mode-state>
      <test-session>
        <session-id>1</session-id>
        <reflector-ip>127.0.0.1</reflector-ip>
        <reflector-udp-port>61862</reflector-udp-port>
      </test-session>
    </stamp-session-reflector>
    <stamp-session-sender>
      <test-session>
        <session-id>1</session-id>
        <number-of-packets>forever</number-of-packets>
        <interval>1000000</interval>
        <test-session-reflector-mode>stateful</test-session-reflector-mode>
        <sender-ip>127.0.0.1</sender-ip>
        <sender-udp-port>61863</sender-udp-port>
        <reflector-ip>127.0.0.1</reflector-ip>
        <reflector-udp-port>61862</reflector-udp-port>
        <align-intervals xmlns="urn:ippmd:yang:ippmd-stamp">true</align-intervals>
        <description xmlns="urn:ippmd:yang:ippmd-stamp">Acme, Berlin to Paris</description>
        <label xmlns="urn:ippmd:yang:ippmd-stamp"><name>customer</name><value>acme</value></label>
        <objective xmlns="urn:ippmd:yang:ippmd-stamp">
          <name>up</name><metric>availability</metric><limit>99.9</limit>
        </objective>
        <objective xmlns="urn:ippmd:yang:ippmd-stamp">
          <name>loss</name><metric>loss-ratio</metric><limit>0.1</limit><critical-limit>5</critical-limit>
        </objective>
        <objective xmlns="urn:ippmd:yang:ippmd-stamp">
          <name>delay</name><metric>delay</metric><percentile>99</percentile><limit>20000000</limit>
        </objective>
      </test-session>
    </stamp-session-sender>
  </stamp>
  <reporting xmlns="urn:ippmd:yang:ippmd-reports">
    <time-zone>Europe/Berlin</time-zone>
    <maintenance-window>
      <name>second-sunday</name>
      <label><name>customer</name><value>acme</value></label>
      <start>2026-01-11T02:00:00+01:00</start>
      <end>2026-01-11T04:00:00+01:00</end>
      <recurrence><every>month-by-weekday</every></recurrence>
    </maintenance-window>
  </reporting>
</config>
