// Tools build their requests from the descriptors that reflection gives, so those must say what protoc's would.
import { readdirSync } from "node:fs";
import { loadSync, type MessageTypeDefinition } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { protoPath as healthProto } from "grpc-health-check";
import { FileDescriptorProto, type IDescriptorProto, type IFileDescriptorProto } from "protobufjs/ext/descriptor";
import { packagePath } from "../../package-root";

let service: ReflectionService | undefined;

export function reflectionService(): ReflectionService {
  return (service ??= describeServices());
}

function describeServices(): ReflectionService {
  const folder = packagePath("proto", "unanim", "v1");
  const ownProtos = readdirSync(folder).filter((name) => name.endsWith(".proto"));
  const definitions = loadSync([...ownProtos, healthProto], { includeDirs: [folder], keepCase: true });
  // Every message carries the descriptors of all files, and the service reads nothing else.
  const status = definitions["unanim.v1.Status"] as MessageTypeDefinition<object, object>;
  return new ReflectionService({
    status: { ...status, fileDescriptorProtos: status.fileDescriptorProtos.map(complete) },
  });
}

function complete(encoded: Buffer): Buffer {
  const file = FileDescriptorProto.decode(encoded) as IFileDescriptorProto;
  file.messageType?.forEach(completeMessage);
  return Buffer.from(FileDescriptorProto.encode(file).finish());
}

/** Mends what protobuf.js leaves out: fields' names in JSON, which fields are `optional`, and the names of map entries. */
function completeMessage({ field: fields = [], oneofDecl = [], nestedType = [] }: IDescriptorProto): void {
  for (const field of fields) {
    field.jsonName = camelCase(field.name ?? "");
    const oneof = Object.hasOwn(field, "oneofIndex") ? oneofDecl[field.oneofIndex as number] : undefined;
    if (oneof?.name === `_${field.name}`) Object.assign(field, { proto3Optional: true });
    const entry = nestedType.find(({ name, options }) => options?.mapEntry && name === field.typeName);
    if (entry) field.typeName = entry.name = `${camelCase(`_${field.name}`)}Entry`;
  }
  nestedType.forEach(completeMessage);
}

function camelCase(name: string): string {
  return name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
}
