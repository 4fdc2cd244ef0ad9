#!/bin/sh
# Installs in sysrepo the modules that sysrepo_bridge.c serves for STAMP, with the features that ippmd has.
# If ippmd was built with `kernel-reflector`, give that as the argument.
set -eu
cd "$(dirname "$0")/.."

sysrepoctl --search-dirs "$PWD/schemas:$PWD/modules" \
    -i schemas/ietf-key-chain@*.yang -e hex-key-string -e accept-tolerance -e independent-send-accept-lifetime \
    -i schemas/ietf-stamp@*.yang -e session-sender -e session-reflector -e stamp-security \
    -i schemas/ietf-alarms@*.yang -e operator-actions -e alarm-shelving -e alarm-history -e alarm-summary \
    -i modules/ippmd-alarms@*.yang -i modules/ippmd-alarms-deviations@*.yang \
    -i modules/ippmd-key-chain-deviations@*.yang \
    -i modules/ippmd-results@*.yang -i modules/ippmd-reports@*.yang -i modules/ippmd-trace@*.yang \
    -i modules/ippmd-stamp@*.yang ${1:+-e "$1"} -i modules/ippmd-stamp-deviations@*.yang
