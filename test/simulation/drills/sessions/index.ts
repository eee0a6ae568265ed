import { cutStreams } from "./cuts";
import { clientGivesUp, serverGivesUp } from "./grace";
import { oversizedRequest, silentAddresses } from "./proxies";
import { anotherEpoch, anotherIdentity, anotherLog, lateToken } from "./refused";
import { withOwnService } from "./service";

export const SESSION_DRILLS = {
  "cut streams": withOwnService(cutStreams),
  "server's grace runs out first": withOwnService(serverGivesUp),
  "client's grace runs out first": withOwnService(clientGivesUp),
  "silent addresses in the grace": withOwnService(silentAddresses),
  "request that no stream lets through": withOwnService(oversizedRequest),
  "resume by another identity": withOwnService(anotherIdentity),
  "late token": withOwnService(lateToken),
  "resume in another epoch": withOwnService(anotherEpoch),
  "server with another log": withOwnService(anotherLog),
};
