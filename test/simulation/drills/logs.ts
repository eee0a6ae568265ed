import { deposedCopy, lostSuccessor } from "./lost-successor";
import { wrongDisk, wrongPrimary } from "./wrong-disk";

/** Drills in which a server could come to serve the wrong log, or the wrong copy of its log. */
export const LOG_DRILLS = {
  "wrong disk": wrongDisk,
  "wrong primary": wrongPrimary,
  "lost successor": lostSuccessor,
  "deposed copy": deposedCopy,
};
