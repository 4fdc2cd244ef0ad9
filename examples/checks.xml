<!-- One check of each kind, all aimed at this machine. Only the first needs nothing to listen there, and it needs
     the permission to send ICMP. -->
<checks xmlns="urn:ippmd:yang:ippmd-checks">
  <check>
    <name>ping</name>
    <icmp><target>127.0.0.1</target></icmp>
    <measurement-interval>10</measurement-interval>
    <threshold><name>lossy</name><metric>loss-ratio</metric><raise>5</raise></threshold>
  </check>
  <check>
    <name>ssh</name>
    <tcp><target>localhost</target><port>22</port></tcp>
    <measurement-interval>10</measurement-interval>
  </check>
  <check>
    <name>resolver</name>
    <dns><target>127.0.0.1</target><query>localhost</query><type>AAAA</type></dns>
    <measurement-interval>10</measurement-interval>
  </check>
  <check>
    <name>portal</name>
    <http><url>http://localhost:8080/health</url><expected-status>200</expected-status></http>
    <interval>5000</interval>
    <label><name>team</name><value>web</value></label>
    <!-- 500 ms. -->
    <threshold><name>slow</name><metric>delay</metric><raise>500000000</raise></threshold>
  </check>
</checks>
