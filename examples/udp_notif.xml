<!-- Sends every STAMP result as it closes, and the health of all tests each minute, to a collector on this machine. -->
<subscriptions xmlns="urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications"
               xmlns:unt="urn:ietf:params:xml:ns:yang:ietf-udp-notif-transport">
  <subscription>
    <id>1</id>
    <purpose>Results</purpose>
    <stream>NETCONF</stream>
    <stream-xpath-filter xmlns:s="urn:ippmd:yang:ippmd-stamp">/s:stamp-result</stream-xpath-filter>
    <transport>unt:udp-notif</transport>
    <receivers>
      <receiver>
        <name>collector</name>
        <receiver-instance-ref xmlns="urn:ietf:params:xml:ns:yang:ietf-subscribed-notif-receivers">noc</receiver-instance-ref>
      </receiver>
    </receivers>
  </subscription>
  <subscription>
    <id>2</id>
    <purpose>Health</purpose>
    <datastore xmlns="urn:ietf:params:xml:ns:yang:ietf-yang-push"
               xmlns:ds="urn:ietf:params:xml:ns:yang:ietf-datastores">ds:operational</datastore>
    <datastore-xpath-filter xmlns="urn:ietf:params:xml:ns:yang:ietf-yang-push"
                            xmlns:r="urn:ippmd:yang:ippmd-results">/r:tests/r:test/r:health</datastore-xpath-filter>
    <periodic xmlns="urn:ietf:params:xml:ns:yang:ietf-yang-push"><period>6000</period></periodic>
    <transport>unt:udp-notif</transport>
    <receivers>
      <receiver>
        <name>collector</name>
        <receiver-instance-ref xmlns="urn:ietf:params:xml:ns:yang:ietf-subscribed-notif-receivers">noc</receiver-instance-ref>
      </receiver>
    </receivers>
  </subscription>
  <receiver-instances xmlns="urn:ietf:params:xml:ns:yang:ietf-subscribed-notif-receivers">
    <receiver-instance>
      <name>noc</name>
      <udp-notif-receiver xmlns="urn:ietf:params:xml:ns:yang:ietf-udp-notif-transport">
        <remote-address>127.0.0.1</remote-address>
        <remote-port>10003</remote-port>
      </udp-notif-receiver>
    </receiver-instance>
  </receiver-instances>
</subscriptions>
