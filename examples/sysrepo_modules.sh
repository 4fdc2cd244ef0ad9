#!/bin/sh
# Installs in sysrepo the modules that sysrepo_bridge.c serves for STAMP, with the features that ippmd has.
set -eu
cd "$(dirname "$0")/.."

sysrepoctl --search-dirs "$PWD/schemas:$PWD/modules" \
    -i schemas/ietf-key-chain@*.yang -e hex-key-string -e accept-tolerance -e independent-send-accept-lifetime \
    -i schemas/ietf-stamp@*.yang -e session-sender -e session-reflector -e stamp-security \
    -i schemas/ietf-alarms@*.yang -e operator-actions -e alarm-shelving -e alarm-history -e alarm-summary \
    -i modules/ippmd-alarms@*.yang -i modules/ippmd-alarms-deviations@*.yang \
    -i modules/ippmd-key-chain-deviations@*.yang \
    -i modules/ippmd-results@*.yang -i modules/ippmd-reports@*.yang \
    -i modules/ippmd-stamp@*.yang -i modules/ippmd-stamp-deviations@*.yang
