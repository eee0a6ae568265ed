/**
 * Makes `instanceof` recognise this class's errors from any copy of the package in the process. A subclass inherits the
 * check, so for a subclass it falls back to the ordinary one.
 */
export function shareAcrossCopies(errorClass: abstract new (...parameters: never[]) => Error, name: string): void {
  const brand = Symbol.for(`unanim.${name}`);
  Object.defineProperty(errorClass.prototype, brand, { value: true });
  Object.defineProperty(errorClass, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      if (this !== errorClass) return Function.prototype[Symbol.hasInstance].call(this, value);
      const prototype = typeof value === "object" && value && (Object.getPrototypeOf(value) as object | null);
      return prototype ? brand in prototype : false;
    },
  });
}
