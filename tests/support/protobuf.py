"""Protobuf message classes, made without a compiler."""

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_Field = descriptor_pb2.FieldDescriptorProto


def message(type_name, /, *nested, **fields):
    """Each field is its type, after "repeated" or "optional" if it is so."""
    made = descriptor_pb2.DescriptorProto(name=type_name, nested_type=nested)
    for number, (name, spec) in enumerate(fields.items(), 1):
        *words, kind = spec.split()
        label = _Field.LABEL_REPEATED if "repeated" in words else _Field.LABEL_OPTIONAL
        field = made.field.add(name=name, number=number, label=label)
        if kind.startswith("."):
            field.type = _Field.TYPE_ENUM if "enum" in words else _Field.TYPE_MESSAGE
            field.type_name = kind
        else:
            field.type = getattr(_Field, f"TYPE_{kind.upper()}")
        if "optional" in words:
            field.proto3_optional, field.oneof_index = True, len(made.oneof_decl)
            made.oneof_decl.add(name=f"_{name}")
    return made


def map_entry(type_name, key, value):
    entry = message(type_name, key=key, value=value)
    entry.options.map_entry = True
    return entry


def proto_file(name, package, *messages, imports=(), **enums):
    file = descriptor_pb2.FileDescriptorProto(
        name=name, package=package, syntax="proto3", dependency=imports, message_type=messages
    )
    for enum, symbols in enums.items():
        values = file.enum_type.add(name=enum).value
        for number, symbol in enumerate(symbols):
            values.add(name=symbol, number=number)
    return file


def classes(*files, known=()):
    """From a message's full name to its class. `known` are generated modules that files import."""
    pool = descriptor_pool.DescriptorPool()
    for module in known:
        pool.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
    for file in files:
        pool.Add(file)
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def descriptor_set(*files):
    return descriptor_pb2.FileDescriptorSet(file=files).SerializeToString()
