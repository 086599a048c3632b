# A boot sector that starts a static Linux program with no operating system, for .ci/bochs.
# It serves the few system calls that glibc needs to start, allocate, print and exit.

.set PROGRAM, 0x400000          # where the linker puts a static program, and Bochs loads it
.set HEAP, 0x2000000
.set TOP_TABLE, 0x1000          # three levels of page tables follow each other
.set CONSOLE, 0xe9              # Bochs prints what is written to this port
.set POWER, 0x8900              # and stops when this one reads "Shutdown"
.set EFER, 0xc0000080
.set STAR, 0xc0000081
.set LSTAR, 0xc0000082
.set FS_BASE, 0xc0000100

.macro set_msr register, low, high=$0
    mov \low, %eax
    mov \high, %edx
    mov $\register, %ecx
    wrmsr
.endm

.code16
.globl _start
_start:
    cli
    cld
    xor %ax, %ax
    mov %ax, %ds
    mov %ax, %es
    mov $TOP_TABLE, %di
    mov $3 * 4096, %cx
    rep stosb
    mov $2, %al                 # reach memory beyond the first megabyte
    out %al, $0x92

    # Addresses of the first gigabyte map to themselves, in pages of 2 MB.
    movw $TOP_TABLE + 0x1003, TOP_TABLE
    movw $TOP_TABLE + 0x2003, TOP_TABLE + 0x1000
    mov $511 * 8, %ebx
next_page:
    imul $1 << 18, %ebx, %eax
    mov $0x83, %al              # present, writable and large
    mov %eax, TOP_TABLE + 0x2000(%bx)
    sub $8, %bx
    jns next_page

    mov $TOP_TABLE, %eax
    mov %eax, %cr3
    mov $1 << 5 | 3 << 9 | 1 << 18, %eax  # long addresses, SSE and XSAVE
    mov %eax, %cr4
    set_msr EFER, $0x101        # 64-bit mode and `syscall`
    lgdt segments_pointer
    mov $0x80000023, %eax       # paging, protection and the FPU
    mov %eax, %cr0
    ljmp $8, $in_64_bits

.code64
in_64_bits:
    set_msr STAR, $0, $8
    set_msr LSTAR, $system_call
    mov $0xe7, %eax             # the registers of x87, SSE, AVX and AVX-512
    xor %ecx, %ecx
    xsetbv
    mov $PROGRAM - 4096, %esp
    push $0                     # what Linux leaves on the stack, from its end: the auxiliary vector,
    push $0
    push $_start                # with any 16 bytes as AT_RANDOM,
    push $25
    push $4096                  # and AT_PAGESZ;
    push $6
    push $0                     # no environment; and one argument
    push $0
    push $goodbye
    push $1
    jmp *PROGRAM + 24           # the entry point, from the ELF header

system_call:
    lea -128(%rsp), %rsp        # the caller may keep values below its stack pointer
    push %rcx
    push %rdx
    push %rsi
    cmp $1, %eax
    je write
    cmp $10, %eax               # mprotect
    je succeed
    cmp $12, %eax
    je brk
    cmp $158, %eax
    je arch_prctl
    cmp $231, %eax
    je exit_group
    mov $-38, %rax              # ENOSYS, after which malloc turns from mmap to brk
return:
    pop %rsi
    pop %rdx
    pop %rcx
    lea 128(%rsp), %rsp
    jmp *%rcx

write:
    mov %edx, %eax
    mov %edx, %ecx
    mov $CONSOLE, %edx
    rep outsb
    jmp return

brk:
    mov heap_end, %eax
    test %edi, %edi
    cmovnz %edi, %eax
    mov %eax, heap_end
    jmp return

arch_prctl:
    set_msr FS_BASE, %esi
succeed:
    xor %eax, %eax
    jmp return

exit_group:
    add %dil, status
    mov $report, %esi
    mov $goodbye - report, %ecx
    mov $CONSOLE, %edx
    rep outsb
    mov $8, %ecx
    mov $POWER, %edx
    rep outsb
    hlt

heap_end: .long HEAP
report: .ascii "exit status "
status: .ascii "0\n"
goodbye: .asciz "Shutdown"

segments: .quad 0, 1 << 43 | 1 << 44 | 1 << 47 | 1 << 53  # 64-bit code
segments_pointer:
    .word 15
    .long segments

.org 510
.word 0xaa55
