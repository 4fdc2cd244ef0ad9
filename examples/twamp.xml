<!-- A TWAMP server on loopback, and an encrypted test against it that repeats for ever. -->
<twamp xmlns="urn:ietf:params:xml:ns:yang:ietf-twamp">
  <server>
    <server-tcp-port>8620</server-tcp-port>
    <listen-address xmlns="urn:ippmd:yang:ippmd-twamp">127.0.0.1</listen-address>
    <key-chain>
      <key-id>example</key-id>
      <!-- Make your own: head -c 24 /dev/urandom | base64 -->
      <secret-key>ZXhhbXBsZSBvbmx5</secret-key>
    </key-chain>
  </server>
  <client>
    <key-chain>
      <key-id>example</key-id>
      <secret-key>ZXhhbXBsZSBvbmx5</secret-key>
    </key-chain>
    <ctrl-connection>
      <name>loopback</name>
      <server-ip>127.0.0.1</server-ip>
      <server-tcp-port>8620</server-tcp-port>
      <key-id>example</key-id>
      <test-session-request>
        <name>voice</name>
        <reflector-ip>127.0.0.1</reflector-ip>
        <test-packet-dscp>46</test-packet-dscp>
        <repeat>4294967295</repeat>
        <repeat-interval>10</repeat-interval>
      </test-session-request>
    </ctrl-connection>
  </client>
  <session-sender>
    <test-session>
      <name>voice</name>
      <number-of-packets>100</number-of-packets>
      <periodic-interval>0.02</periodic-interval>
    </test-session>
  </session-sender>
</twamp>
