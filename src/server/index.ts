export type { CoordinatorOptions } from "./options/options";
export { type RunningCoordinator, startCoordinator } from "./start";
