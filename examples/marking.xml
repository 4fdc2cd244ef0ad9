<!-- Marks the EF and AF11 traffic that leaves by eth0 for one prefix.
     The last point has the same flow, with the direction "ingress" and the role "clear". -->
<marking xmlns="urn:ippmd:yang:ippmd-marking">
  <flow>
    <name>customer</name>
    <interface>eth0</interface>
    <direction>egress</direction>
    <role>mark</role>
    <match>
      <destination-prefix>192.0.2.0/24</destination-prefix>
      <dscp>10</dscp>
      <dscp>46</dscp>
    </match>
    <period>10000</period>
    <matrix>cos</matrix>
  </flow>
</marking>
